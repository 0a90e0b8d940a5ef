"""Updates that leave the posterior invariant without drawing from a full conditional of the model as written."""
