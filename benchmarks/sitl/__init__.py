"""The parts of benchmarks/firmware.py. They use the package only as an operator would."""
