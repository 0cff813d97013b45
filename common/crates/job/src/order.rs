//! Topological sort of sources or tables.

/// Orders items so that each follows its dependencies, and otherwise keeps their order. `dependencies[i]` lists those
/// of item `i`. A cycle is returned as a path that starts and ends with the same item.
pub fn dependency_order(dependencies: &[Vec<usize>]) -> Result<Vec<usize>, Vec<usize>> {
    let mut placed = vec![false; dependencies.len()];
    let mut order = Vec::new();
    for start in 0..dependencies.len() {
        let mut path = vec![start];
        while let Some(&item) = path.last() {
            match dependencies[item].iter().find(|&&dependency| !placed[dependency]) {
                Some(&dependency) => match path.iter().position(|&seen| seen == dependency) {
                    Some(first) => return Err([&path[first..], &[dependency]].concat()),
                    None => path.push(dependency),
                },
                None => {
                    if !placed[item] {
                        placed[item] = true;
                        order.push(item);
                    }
                    path.pop();
                }
            }
        }
    }
    Ok(order)
}
