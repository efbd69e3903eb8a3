# Halfway between Kullback-Leibler and Itakura-Saito.
beta: 0.5
