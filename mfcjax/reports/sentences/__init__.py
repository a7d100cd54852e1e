"""The sentences of an answer: a file for each kind of study, and two for what they share."""
