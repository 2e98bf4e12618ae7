"""The compiled loop that runs searches, the arrays that it works on, and its operators."""
