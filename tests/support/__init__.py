"""What the tests and the benchmarks share: real processes, real peers and small inputs."""
