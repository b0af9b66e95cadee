"""What only the files of older releases need."""
