"""From what users pass to arrays that the core can read.

Each module imports only from the lines above its own:

    containers, native            what an object is and wraps; values as the core reads them
    columns, alignment            an array and its mask; columns that would be mismatched
    numbers, codes                the array as real numbers, or as numbered labels
    sizes, tables, arrow_labels   sizes, rows and Arrow's labels
    outputs, labels               several outputs; labels from any container
    forms, ordinal                the forms of grouped data; a column that has an order
    missing, suspicions           what is wrong or doubtful in a form
    grouped                       the arguments of a call, as a form
"""
