name: fastmnmf
