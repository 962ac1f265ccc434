"""DeepEye (Luo, Qin, Tang and Li, ICDE 2018): the best charts of a table, and a language to ask for one.

A recommendation passes through table (sample), fields and roles (what each column is for), rules (candidates),
judge (scores), topk (selection), compile and fetch (rows), and vega (the specification).
"""

from nc_accel.charts.chart import Chart, draw, recommend

__all__ = ["Chart", "draw", "recommend"]
