# A family of quadratic programs, from data.problems=FILE or FOLDER.
task: qp
problems: null
weight: 1.0
penalty: 1.0
batch_size: 64
validation_size: 256
