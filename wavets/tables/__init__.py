"""From a user's table to arrays. A frame passes these modules once each, in this order.

1. `kinds`, `frames`: a polars table, an array or an indexed frame becomes a plain pandas frame.
2. `tidy`: that becomes a `Tidy`, with a column for each variable, sorted by series and time.
   It is then screened for `marks` such as -999.
3. `roles`: when fitting, its columns get their roles and its times a `Clock`. That is the `Schema`.
4. `table`: the `Tidy` and the `Schema` become a `Table` of arrays, without repeats or gaps.
5. `splits`, `scaling`: its rows are shared out for training, and standardised.
6. `future`: for a forecast, the rows to come are added.

Before step 2, `frequencies` may cut a frame into several that each go this way. The rest know only
of times: `dates` parses them; `clock` and `patterns` count them; `seasons` finds their cycles and
`holidays` their days off; `daylight_saving` lays rows out by local time.
"""
