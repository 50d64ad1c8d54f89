//! Remembers for a second what is too slow to look up for every call.

use crate::blocking;
use std::time::{Duration, Instant};
use std::{cell::RefCell, collections::HashMap, hash::Hash, io};

const LIFE: Duration = Duration::from_secs(1);

pub struct Cache<K, V>(RefCell<HashMap<K, (Instant, V)>>);

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<K: Clone + Eq + Hash + Send + 'static, V: Clone + Send + 'static> Cache<K, V> {
    /// `look_up` may block. Its failures are not remembered.
    pub async fn get(
        &self,
        key: &K,
        look_up: impl FnOnce(&K) -> io::Result<V> + Send + 'static,
    ) -> io::Result<V> {
        if let Some((_, value)) = self.0.borrow().get(key).filter(|(when, _)| when.elapsed() < LIFE) {
            return Ok(value.clone());
        }
        let asked = key.clone();
        let value = blocking(move || look_up(&asked)).await?;
        let mut entries = self.0.borrow_mut();
        entries.retain(|_, (when, _)| when.elapsed() < LIFE);
        entries.insert(key.clone(), (Instant::now(), value.clone()));
        Ok(value)
    }
}
