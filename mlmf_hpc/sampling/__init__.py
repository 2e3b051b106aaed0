"""Drawing input samples. A sample depends only on the seed, its stream and its index in that stream."""
