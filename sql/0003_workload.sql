-- The statements that a version was trained for, so that a refresh can train for them too.

-- An array of their texts, literals included. Like the model beside it, it reveals data.
ALTER TABLE nc_accel.versions ADD workload json NOT NULL DEFAULT '[]';
