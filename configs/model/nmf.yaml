name: nmf
