"""Tools that know no statistics: types, arrays, messages and parallel work."""
