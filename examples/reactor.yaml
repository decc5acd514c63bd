task: reactor.py
method: adaptive
episodes: 5
horizon: 20
