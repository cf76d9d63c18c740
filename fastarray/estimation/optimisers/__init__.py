"""Methods that maximise an `Objective`. None knows which solver or data lie behind it."""
