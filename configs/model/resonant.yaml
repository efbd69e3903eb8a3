name: resonant
