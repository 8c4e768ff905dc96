"""Tables of events, and the measures of them in windows around each unit's index date."""
