"""What is believed of the unknown fields before the data are seen."""
