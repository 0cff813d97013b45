//! Orders sources or tables so that each follows what it needs.

/// `needs[i]` lists what item `i` needs. Items otherwise keep their order.
/// A cycle is returned as a path that starts and ends with the same item.
pub fn dependency_order(needs: &[Vec<usize>]) -> Result<Vec<usize>, Vec<usize>> {
    let mut placed = vec![false; needs.len()];
    let mut order = Vec::new();
    for start in 0..needs.len() {
        let mut path = vec![start];
        while let Some(&item) = path.last() {
            match needs[item].iter().find(|&&need| !placed[need]) {
                Some(&need) => match path.iter().position(|&seen| seen == need) {
                    Some(first) => return Err([&path[first..], &[need]].concat()),
                    None => path.push(need),
                },
                None => {
                    if !std::mem::replace(&mut placed[item], true) {
                        order.push(item);
                    }
                    path.pop();
                }
            }
        }
    }
    Ok(order)
}
