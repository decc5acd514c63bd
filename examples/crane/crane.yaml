task: crane.py
method: adaptive
episodes: 10
caution:
  c1: 1000
