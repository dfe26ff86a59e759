"""What real machines and real apps do to a file: forks, lost locks, power cuts, other systems."""
