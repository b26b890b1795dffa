"""The verbs of the command. Nothing else imports Hydra."""
