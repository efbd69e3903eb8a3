power: 2.0
