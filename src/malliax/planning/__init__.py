"""What is best for a model: candidates, the pilot, selection and control variates."""
