"""Each matching method, as a function from units to matches."""
