"""The fitted curve: its bandwidth, its boundaries, and the distribution that it defines."""
