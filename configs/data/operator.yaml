# Images under your own operator, which data.operator._target_ names.
defaults: [deblur, _self_]

task: operator
