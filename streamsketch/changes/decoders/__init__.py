"""What messages mean. A decoder makes changes of them, and asks the cursor which are new."""
