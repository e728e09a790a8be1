"""The names of the files that the commands write."""

RESULT_FILES = ("model.npz", "edges.csv", "effects.csv", "graph.graphml", "report.html")
STRENGTHS_FILE = "strengths.csv"
DIFFERENCE_FILES = ("differences.csv", "report.html")
CHANGE_FILES = ("changes.csv", STRENGTHS_FILE, "report.html")
