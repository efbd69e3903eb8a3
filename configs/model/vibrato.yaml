name: vibrato
