"""The voltage report: ten-minute means, judged against a rule, as HTML and CSV."""
