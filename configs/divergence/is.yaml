# Itakura-Saito: quiet bins count as much as loud ones.
beta: 0.0
