"""The design stage. It is not called `design`, because a public function has that name."""
