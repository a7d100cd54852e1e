"""What is kept on disk: results, and the finished pieces of a study."""
