# Kullback-Leibler.
beta: 1.0
