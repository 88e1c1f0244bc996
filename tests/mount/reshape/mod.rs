//! reshape
