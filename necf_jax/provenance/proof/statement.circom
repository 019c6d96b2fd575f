pragma circom 2.1.0;

// "I know the fingerprint K behind this commitment, an image O, and a denoised D that is consistent
// with O and whose residual O - D correlates with K; and I say so of this photo, in this context."
//
// Every quantity is an integer far below the field's order, so the field's arithmetic is the integers'.
// Each comparison states why its operands fit. The includes are circomlib's.

include "bitify.circom";
include "comparators.circom";
include "poseidon.circom";

function PIXEL_BITS() { return 10; }
function RESIDUAL_BITS() { return 6; }
// A Sobel response is at most 4 times the largest pixel, and two squares of it are added.
function EDGE_BITS() { return 2 * (PIXEL_BITS() + 2) + 1; }
// The side of a pooling cell is 2^POOL_BITS.
function POOL_BITS() { return 2; }
// Thresholds are whole numbers of 1/SCALE, below 2^SCALE_BITS.
function SCALE() { return 10000; }
function SCALE_BITS() { return 14; }
// The fingerprint bits that one field element carries.
function WORD_BITS() { return 248; }

function log2(n) {
    var bits = 0;
    while ((1 << bits) < n) { bits++; }
    return bits;
}

function clamp(i, n) {
    return i < 0 ? 0 : (i >= n ? n - 1 : i);
}

template InRange(bits) {
    signal input in;
    _ <== Num2Bits(bits)(in);
}

// The squared gradient of an n x n patch whose border is repeated.
template Sobel(n) {
    signal input in[n * n];
    signal output out[n * n];
    signal across[n * n];
    for (var y = 0; y < n; y++) {
        for (var x = 0; x < n; x++) {
            var up = clamp(y - 1, n) * n, row = y * n, down = clamp(y + 1, n) * n;
            var left = clamp(x - 1, n), right = clamp(x + 1, n);
            var gx = in[up + right] + 2 * in[row + right] + in[down + right]
                   - in[up + left] - 2 * in[row + left] - in[down + left];
            var gy = in[down + left] + 2 * in[down + x] + in[down + right]
                   - in[up + left] - 2 * in[up + x] - in[up + right];
            across[row + x] <== gx * gx;
            out[row + x] <== gy * gy + across[row + x];
        }
    }
}

// Sums over square cells. Thresholding at the mean gives the same bits for sums as for means.
template Pool(n) {
    var side = 1 << POOL_BITS(), cells = n \ side;
    signal input in[n * n];
    signal output out[cells * cells];
    for (var cell = 0; cell < cells * cells; cell++) {
        var sum = 0;
        for (var i = 0; i < side * side; i++) {
            sum += in[((cell \ cells) * side + i \ side) * n + (cell % cells) * side + i % side];
        }
        out[cell] <== sum;
    }
}

// Which of n values below 2^bits lie above their mean; n is a power of two.
// An integer is above the mean exactly when it is above the mean's floor, which is the sum's high bits.
template AboveMean(n, bits) {
    signal input in[n];
    signal output out[n];
    assert(n == 1 << log2(n));
    var sum = 0;
    for (var i = 0; i < n; i++) { sum += in[i]; }
    signal sumBits[bits + log2(n)] <== Num2Bits(bits + log2(n))(sum);
    var high = 0;
    for (var i = 0; i < bits; i++) { high += sumBits[log2(n) + i] * (1 << i); }
    signal mean <== high;
    for (var i = 0; i < n; i++) { out[i] <== LessThan(bits)([mean, in[i]]); }
}

// How many places are set in both of two bit masks, and in either.
template Overlap(n) {
    signal input a[n], b[n];
    signal output both, either;
    signal product[n];
    var products = 0, sum = 0;
    for (var i = 0; i < n; i++) {
        product[i] <== a[i] * b[i];
        products += product[i];
        sum += a[i] + b[i];
    }
    both <== products;
    either <== sum - products;
}

// One patch of Algorithm 1. C1 = both / either, which is 1 if neither has an edge; C2 = agreeing / cells.
template Patch(n) {
    signal input o[n * n], d[n * n], c1, c2;
    signal output both, either, agreeing, consistent;
    var cells = (n * n) >> (2 * POOL_BITS());
    var bits = log2(n * n) + SCALE_BITS();

    signal edgesD[n * n] <== Sobel(n)(d);
    (both, either) <== Overlap(n * n)(
        AboveMean(n * n, EDGE_BITS())(Sobel(n)(o)),
        AboveMean(n * n, EDGE_BITS())(edgesD)
    );
    signal closeUp <== GreaterEqThan(bits)([both * SCALE(), c1 * either]);

    signal (pooledBoth, pooledEither) <== Overlap(cells)(
        AboveMean(cells, PIXEL_BITS() + 2 * POOL_BITS())(Pool(n)(o)),
        AboveMean(cells, EDGE_BITS() + 2 * POOL_BITS())(Pool(n)(edgesD))
    );
    var differing = pooledEither - pooledBoth;
    signal inverted <== LessThan(bits)([cells, 2 * differing]);
    agreeing <== cells - differing + inverted * (2 * differing - cells);
    signal contour <== GreaterEqThan(bits)([agreeing * SCALE(), c2 * cells]);

    consistent <== closeUp + contour - closeUp * contour;
}

// Algorithm 1: how many patches of D are consistent with those of O.
// The caller has checked the ranges of the pixels and the thresholds.
template ConsistentPatches(size, patch) {
    signal input o[size][size], d[size][size], c1, c2;
    signal output count;
    var grid = size \ patch, sum = 0;
    assert(grid * patch == size);
    component patches[grid * grid];
    for (var p = 0; p < grid * grid; p++) {
        patches[p] = Patch(patch);
        patches[p].c1 <== c1;
        patches[p].c2 <== c2;
        for (var i = 0; i < patch * patch; i++) {
            var y = (p \ grid) * patch + i \ patch, x = (p % grid) * patch + i % patch;
            patches[p].o[i] <== o[y][x];
            patches[p].d[i] <== d[y][x];
        }
        sum += patches[p].consistent;
    }
    count <== sum;
}

// Checks the ranges of one row of O, D, O - D and K, and gives the sums that the correlation needs.
template Row(n) {
    signal input o[n], d[n], k[n];
    signal output sums[4];
    signal square[n], product[n];
    var total[4] = [0, 0, 0, 0];
    for (var i = 0; i < n; i++) {
        var r = o[i] - d[i];
        InRange(PIXEL_BITS())(o[i]);
        InRange(PIXEL_BITS())(d[i]);
        InRange(RESIDUAL_BITS())(r + (1 << (RESIDUAL_BITS() - 1)));
        k[i] * (k[i] - 1) === 0;
        square[i] <== r * r;
        product[i] <== r * k[i];
        total[0] += r;
        total[1] += square[i];
        total[2] += k[i];
        total[3] += product[i];
    }
    for (var i = 0; i < 4; i++) { sums[i] <== total[i]; }
}

// Requires O and D in range, a bounded residual R = O - D, a boolean K, and NCC(R, K) > threshold / SCALE.
template Correlated(size) {
    signal input o[size][size], d[size][size], k[size][size], threshold;
    signal rows[size][4];
    var total[4] = [0, 0, 0, 0];
    for (var y = 0; y < size; y++) {
        rows[y] <== Row(size)(o[y], d[y], k[y]);
        for (var i = 0; i < 4; i++) { total[i] += rows[y][i]; }
    }
    var n = size * size;
    signal sumR <== total[0], sumRR <== total[1], sumK <== total[2], sumRK <== total[3];
    signal covariance <== n * sumRK - sumR * sumK;
    signal varianceR <== n * sumRR - sumR * sumR;
    signal varianceK <== n * sumK - sumK * sumK;

    // Its size is below n^2 * 2^RESIDUAL_BITS, so a negative one wraps round to far outside this range.
    var bits = 2 * log2(n) + RESIDUAL_BITS();
    InRange(bits)(covariance);

    // Both sides are squared. The comparison is strict, so a constant R or K, which gives 0 < 0, fails.
    signal variances <== varianceR * varianceK;
    signal thresholdSquared <== threshold * threshold;
    signal above <== LessThan(2 * (bits + SCALE_BITS()))(
        [thresholdSquared * variances, covariance * covariance * SCALE() * SCALE()]
    );
    above === 1;
}

// Poseidon chained from the salt over the bits of K, row by row, the first bit of a word being its lowest.
template Commitment(size) {
    signal input k[size][size], salt;
    signal output out;
    var n = size * size, words = (n + WORD_BITS() - 1) \ WORD_BITS();
    signal chain[words + 1];
    chain[0] <== salt;
    for (var w = 0; w < words; w++) {
        var word = 0;
        for (var i = w * WORD_BITS(); i < (w + 1) * WORD_BITS() && i < n; i++) {
            word += k[i \ size][i % size] * (1 << (i - w * WORD_BITS()));
        }
        chain[w + 1] <== Poseidon(2)([chain[w], word]);
    }
    out <== chain[words];
}

// A public input that no constraint uses may be left out of a proof, so each one is squared.
template Bind(n) {
    signal input in[n];
    signal squares[n];
    for (var i = 0; i < n; i++) { squares[i] <== in[i] * in[i]; }
}

template Statement(size, patch) {
    // Public, in the order of a proof's signals.
    signal input version;
    signal input commitment;
    signal input photo[2];       // SHA-256 of the public half's file: the high and the low 128 bits
    signal input context[2];     // SHA-256 of the caller's context, likewise
    signal input region[3];      // top, left and size, in the private half
    signal input thresholds[4];  // NCC, C1 and C2 in 1/SCALE, and the count of patches
    // Private.
    signal input o[size][size], d[size][size], k[size][size], salt;

    version === 1;
    region[2] === size;
    Bind(8)([version, photo[0], photo[1], context[0], context[1], region[0], region[1], region[2]]);
    for (var i = 0; i < 4; i++) { InRange(SCALE_BITS())(thresholds[i]); }

    Correlated(size)(o, d, k, thresholds[0]);

    signal count <== ConsistentPatches(size, patch)(o, d, thresholds[1], thresholds[2]);
    signal enough <== GreaterEqThan(SCALE_BITS())([count, thresholds[3]]);
    enough === 1;

    signal hash <== Commitment(size)(k, salt);
    hash === commitment;
}
