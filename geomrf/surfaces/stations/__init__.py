"""What the station estimators share: input, chains, predictions and checks."""
