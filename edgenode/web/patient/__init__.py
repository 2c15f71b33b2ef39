"""What a patient takes along: a copy of a study, and a link to it."""
