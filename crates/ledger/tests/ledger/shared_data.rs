//! Shared data that behaves as Envoy's does.

use std::collections::HashMap;
use std::sync::Mutex;

use tokenweir_ledger::local::SharedData;

#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub gets: usize,
    pub sets: usize,
    pub bytes: usize,
}

#[derive(Default)]
pub struct State {
    pub values: HashMap<String, (Vec<u8>, u32)>,
    pub traffic: Traffic,
    last_cas: u32,
}

#[derive(Default)]
pub struct Data(pub Mutex<State>);

impl Data {
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.0.lock().unwrap().traffic)
    }

    pub fn bytes(&self) -> usize {
        self.0
            .lock()
            .unwrap()
            .values
            .values()
            .map(|(value, _)| value.len())
            .sum()
    }
}

impl SharedData for Data {
    fn get(&self, key: &str) -> Option<(Vec<u8>, u32)> {
        let mut state = self.0.lock().unwrap();
        let found = state.values.get(key).cloned();
        state.traffic.gets += 1;
        state.traffic.bytes += found.as_ref().map_or(0, |(value, _)| value.len());
        found
    }

    fn set(&self, key: &str, value: &[u8], cas: u32) -> bool {
        let mut state = self.0.lock().unwrap();
        state.traffic.sets += 1;
        state.traffic.bytes += value.len();
        if state
            .values
            .get(key)
            .is_some_and(|&(_, live)| cas != 0 && cas != live)
        {
            return false;
        }
        state.last_cas += 1;
        let entry = (value.to_vec(), state.last_cas);
        state.values.insert(key.to_owned(), entry);
        true
    }
}
