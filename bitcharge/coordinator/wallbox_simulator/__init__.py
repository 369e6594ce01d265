"""A wallbox and a car for those who have neither. It shares no logic with the central system."""
