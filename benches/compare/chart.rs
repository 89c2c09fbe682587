//! Draws the README's chart from the ratios of a run.

const WIDTH: f64 = 760.0;
const LABEL_WIDTH: f64 = 270.0;
const ROW_HEIGHT: usize = 44;
const TOP: usize = 48;

/// Ratios differ tenfold, so each pair of bars has a scale of its own.
pub fn draw(bars: &[(String, String, f64)]) -> String {
    let pair = |(row, (work, other, ratio)): (usize, &(String, String, f64))| {
        let (y, unit) = (TOP + row * ROW_HEIGHT, (WIDTH - LABEL_WIDTH - 170.0) / ratio.max(1.0));
        let bar = |y: usize, len: f64, colour: &str, label: &str| {
            format!(
                "<rect x='{LABEL_WIDTH}' y='{y}' width='{len:.0}' height='15' fill='{colour}'/><text x='{:.0}' y='{}'>{label}</text>\n",
                LABEL_WIDTH + len + 6.0,
                y + 12
            )
        };
        let ours = bar(y, ratio * unit, "#1f6feb", &format!("vouchfs, {ratio:.1} times"));
        format!(
            "<text x='16' y='{}'>{work}</text>\n{ours}{}",
            y + 20,
            bar(y + 17, unit, "#9aa4af", other)
        )
    };
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='16' y='28' font-size='15' font-weight='bold'>Speed beside rclone mount, which verifies nothing (longer is faster)</text>\n{}</svg>\n",
        TOP + bars.len() * ROW_HEIGHT,
        String::from_iter(bars.iter().enumerate().map(pair))
    )
}
