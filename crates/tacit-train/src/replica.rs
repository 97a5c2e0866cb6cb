//! A model's copy on another device of this process.

use std::collections::HashMap;

use burn::module::{ModuleMapper, Param};
use burn::prelude::*;
use tacit_core::parameters::Flat;

/// Copies the weights that train each time, and the frozen ones only once.
pub struct Replica {
    device: Device,
    /// By their place in a visit, as a frozen copy of a network may have the ids of its original.
    frozen: HashMap<usize, Flat>,
    visited: usize,
}

impl Replica {
    pub fn on(device: &Device) -> Self {
        Self { device: device.clone().without_autodiff().autodiff(), frozen: HashMap::new(), visited: 0 }
    }

    pub fn of<M: Module>(&mut self, model: &M) -> M {
        self.visited = 0;
        model.clone().map(self).fork(&self.device)
    }

    /// For when frozen weights may have changed.
    pub fn forget(&mut self) {
        self.frozen.clear();
    }
}

impl ModuleMapper for Replica {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        self.visited += 1;
        param.map(|value| {
            if value.is_require_grad() {
                return value;
            }
            let copy = || Flat::new(value.to_device(&self.device));
            self.frozen.entry(self.visited).or_insert_with(copy).clone().into_tensor()
        })
    }
}

#[test]
fn only_weights_that_train_are_copied_again() {
    use tacit_core::parameters;

    let device = Device::flex();
    let model = |value: f32| {
        let weight = || Param::from_tensor(Tensor::<1>::full([1], value, &device.clone().autodiff()));
        vec![weight(), weight().no_grad()]
    };
    let mut replica = Replica::on(&device);
    let copied = |replica: &mut Replica, value| {
        let values = parameters::values(&replica.of(&model(value)));
        values.into_iter().flat_map(|(_, flat)| tacit_ops::read(flat.values)).collect::<Vec<_>>()
    };
    assert_eq!(copied(&mut replica, 1.0), [1.0, 1.0]);
    assert_eq!(copied(&mut replica, 2.0), [2.0, 1.0]);
    replica.forget();
    assert_eq!(copied(&mut replica, 3.0), [3.0, 3.0]);
}
