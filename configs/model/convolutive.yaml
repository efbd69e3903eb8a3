name: convolutive
