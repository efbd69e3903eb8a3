power: 1.0
