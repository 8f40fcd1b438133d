"""The paper's estimator as it stands, with annuli and every collision weighed, whose variance has a proof."""
