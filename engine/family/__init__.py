"""Any method for several outcomes and subgroups, with p-values that allow for their number.

A *member* is one outcome in one subgroup. It is the method's own job on those rows.
"""
