"""From an estimate and its standard error to intervals and to the scores of hypotheses."""
