//! The small linear program behind the zone prices: mix each group's columns, with weights that sum to
//! one, at the least cost within the limits. Columns arrive over time and the basis carries over.

use super::menu::{add, dot};

const EPSILON: f64 = 1e-9;

pub struct Column {
    pub group: usize,
    pub cost: f64,
    pub needs: Vec<f64>,
    /// What the column stands for: a choice for each title of its group.
    pub picks: Vec<usize>,
}

#[derive(Clone, Copy)]
enum Variable {
    Slack(usize),
    Column(usize),
}

/// There is a row for each limit, then one for each group.
pub struct Simplex {
    limits: usize,
    columns: Vec<Column>,
    basis: Vec<Variable>,
    inverse: Vec<Vec<f64>>,
    values: Vec<f64>,
    /// Roughly the multiplications done, for the caller's budget.
    pub work: usize,
}

impl Simplex {
    /// `columns` holds one column for each group, in order, and together they are within `limits`.
    pub fn new(limits: &[f64], columns: Vec<Column>) -> Self {
        let rows = limits.len() + columns.len();
        let mut inverse = vec![vec![0.0; rows]; rows];
        let mut values = vec![1.0; rows];
        for (index, row) in inverse.iter_mut().enumerate() {
            row[index] = 1.0;
            if let Some(limit) = limits.get(index) {
                columns.iter().for_each(|column| row[limits.len() + column.group] = -column.needs[index]);
                values[index] =
                    (limit - columns.iter().map(|column| column.needs[index]).sum::<f64>()).max(0.0);
            }
        }
        let basis = (0..limits.len()).map(Variable::Slack).chain((0..columns.len()).map(Variable::Column));
        Self { limits: limits.len(), basis: basis.collect(), columns, inverse, values, work: 0 }
    }

    /// The columns in use, with their weights.
    pub fn mix(&self) -> impl Iterator<Item = (&Column, f64)> {
        self.basis.iter().zip(&self.values).filter_map(|(variable, &value)| match variable {
            Variable::Column(index) if value > EPSILON => Some((&self.columns[*index], value)),
            _ => None,
        })
    }

    /// What a unit more of each limit would save.
    pub fn prices(&self) -> Vec<f64> {
        self.duals()[..self.limits].iter().map(|dual| (-dual).max(0.0)).collect()
    }

    /// Adds columns and pivots towards the optimum. The cap on pivots ends any degenerate cycle.
    pub fn improve(&mut self, columns: Vec<Column>) {
        self.columns.extend(columns);
        for _ in 0..4 * self.basis.len() {
            self.work += self.columns.len() * (self.limits + 8) + 2 * self.basis.len().pow(2);
            if self.entering().and_then(|variable| self.pivot(variable)).is_none() {
                break;
            }
        }
    }

    fn duals(&self) -> Vec<f64> {
        let mut duals = vec![0.0; self.basis.len()];
        for (variable, row) in self.basis.iter().zip(&self.inverse) {
            if let Variable::Column(index) = variable {
                add(&mut duals, row, self.columns[*index].cost);
            }
        }
        duals
    }

    fn times(&self, row: &[f64], variable: Variable) -> f64 {
        match variable {
            Variable::Slack(index) => row[index],
            Variable::Column(index) => {
                dot(row, &self.columns[index].needs) + row[self.limits + self.columns[index].group]
            }
        }
    }

    fn entering(&self) -> Option<Variable> {
        let duals = self.duals();
        let slacks = (0..self.limits).map(|index| (Variable::Slack(index), 0.0));
        let columns =
            self.columns.iter().enumerate().map(|(index, column)| (Variable::Column(index), column.cost));
        let reduced =
            slacks.chain(columns).map(|(variable, cost)| (variable, cost - self.times(&duals, variable)));
        reduced.filter(|(_, cost)| *cost < -EPSILON).min_by(|a, b| a.1.total_cmp(&b.1)).map(|best| best.0)
    }

    fn pivot(&mut self, entering: Variable) -> Option<()> {
        let direction: Vec<_> = self.inverse.iter().map(|row| self.times(row, entering)).collect();
        let ratio = |row: &usize| self.values[*row] / direction[*row];
        let leaving = (0..direction.len())
            .filter(|&row| direction[row] > EPSILON)
            .min_by(|a, b| ratio(a).total_cmp(&ratio(b)).then(direction[*b].total_cmp(&direction[*a])))?;
        let value = ratio(&leaving);
        let scaled: Vec<_> = self.inverse[leaving].iter().map(|entry| entry / direction[leaving]).collect();
        for ((row, current), step) in self.inverse.iter_mut().zip(&mut self.values).zip(&direction) {
            add(row, &scaled, -step);
            *current = (*current - step * value).max(0.0);
        }
        self.inverse[leaving] = scaled;
        self.values[leaving] = value;
        self.basis[leaving] = entering;
        Some(())
    }
}
