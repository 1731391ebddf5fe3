"""What tests, benchmarks and long checks share: real daemons, and private networks."""
