# Every coefficient is learned, on its own in each layer.
learn: true
learn_weight: false
tied: false
levels: null
