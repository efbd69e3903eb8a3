# Half the squared error.
beta: 2.0
