out: runs/leverage
