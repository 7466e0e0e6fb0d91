# The paper's rule, with its constants learned and shared by the layers.
defaults: [free, _self_]

tied: true
