"""Sets of one treated unit and its nearest controls, within calipers and, with dates, within risk sets."""
