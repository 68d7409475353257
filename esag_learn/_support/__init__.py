"""Tools that know no statistics: types, records, messages, saving and parallel work."""
