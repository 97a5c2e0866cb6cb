use super::graph_prompt::Edge;

/// What a depth-first search did.
pub struct Search {
    /// Every node that it stood on after the start, on the way back too.
    pub walk: Vec<usize>,
    pub path: Vec<usize>,
    pub crossed: Vec<Edge>,
}

/// Searches from `start` until `goal` is found or nothing is left. `choose` picks among the open neighbours.
pub fn search(
    edges: &[Edge],
    start: usize,
    goal: Option<usize>,
    mut choose: impl FnMut(&[usize]) -> Option<usize>,
) -> Search {
    let mut walk = vec![start];
    let mut path = vec![start];
    let mut crossed = Vec::new();
    while let Some(&node) = path.last().filter(|&&node| Some(node) != goal) {
        let ends = edges.iter().filter(|(a, b)| *a == node || *b == node).map(|(a, b)| a + b - node);
        match choose(&ends.filter(|next| !walk.contains(next)).collect::<Vec<_>>()) {
            Some(next) => {
                crossed.push((node.min(next), node.max(next)));
                path.push(next);
            }
            None => drop(path.pop()),
        }
        walk.extend(path.last());
    }
    Search { walk: walk.split_off(1), path, crossed }
}
